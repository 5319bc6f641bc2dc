"""`compare`, and the fits' protocol for maketables."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxgmm as jg


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1200, 4)), columns=["z", "z2", "u", "β_1"])
    frame["firm"], frame["year"] = rng.integers(50, size=1200), rng.integers(2000, 2003, 1200)
    frame["x"], frame["income"] = frame.z + frame.u, 1e5 * rng.normal(size=1200)
    frame["y"] = -12 * frame.x + frame.u + rng.normal(size=1200)
    models = {
        "OLS": jg.iv("y ~ x + β_1 + income + β_1:C(year)", frame),
        "IV & FE": jg.iv("y ~ β_1 + [x ~ z + z2]", frame, absorb="firm"),
        "Weak": jg.iv("y ~ [x ~ z2]", frame),
    }
    return {title: model.fit() for title, model in models.items()}, models


def test_the_rows_hold_the_models_own_numbers(fits):
    fits, models = fits
    table = jg.compare(fits, labels={"x": "Price", "year": "Year"}, stars=True)
    rows = {line.split("  ")[0]: line for line in table.splitlines()}
    assert f"{fits['OLS'].params['x']:.3f}***" in rows["Price"]
    ((low, high),) = models["IV & FE"].confidence_set("x").intervals
    assert f"[{low:.3f}, {high:.3f}]" in rows["Robust 95% set: Price"]
    assert "∞" in rows["Robust 95% set: Price"]
    assert rows["firm effects"].split()[2:] == ["No", "Yes", "No"]
    assert f"{models['IV & FE'].first_stage().effective_f:,.1f}" in rows["First-stage effective F"]
    assert rows["Observations"].count("1,200") == 3 and "β_1 × Year = 2001" in rows
    assert "(0.000)" not in table and "clustered by firm (50 clusters) in IV & FE" in " ".join(
        table.split()
    )


def test_decimal_points_line_up(fits):
    lines = jg.compare({"OLS": fits[0]["OLS"]}, stars=True).split("\n-")[1].splitlines()[1:]
    assert len({line.rindex(".") for line in lines}) == 1


def test_pickled_fits_and_tables_are_the_same(fits):
    table = jg.compare(fits[0], keep=["x"], digits=2)
    assert jg.compare(pickle.loads(pickle.dumps(fits[0])), keep=["x"], digits=2) == table
    assert pickle.loads(pickle.dumps(table)).to_latex() == table.to_latex()
    assert "IV &amp; FE" in table.to_html() and "Intercept" not in table


def test_latex_is_ascii_and_compiles(fits, tmp_path):
    parts = jg.compare(fits[0], stars=True).to_latex(), fits[0]["OLS"].summary().to_latex()
    assert all(part.isascii() and re.search(r"\$\\beta\$\\_1", part) for part in parts)
    assert "$$-" not in parts[0]
    if shutil.which("pdflatex"):
        start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        (tmp_path / "table.tex").write_text("\n\n".join([start, *parts, r"\end{document}"]))
        command = ["pdflatex", "-interaction=nonstopmode", "table.tex"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_bad_arguments_are_refused(fits):
    with pytest.raises(jg.InputError, match="dict of fits"):
        jg.compare(fits[1])
    with pytest.raises(jg.InputError, match="Did you mean 'income'"):
        jg.compare(fits[0], keep="incom")


@pytest.mark.slow
def test_maketables_reads_fits(fits):
    import maketables

    table = maketables.ETable(list(fits[0].values())).df
    cells = " ".join(map(str, table.to_numpy().ravel()))
    assert f"{fits[0]['Weak'].std_errors['x']:.3f}" in cells and "1,200" in cells
    assert "firm" in table.index.get_level_values(-1)


def test_a_model_says_what_it_is(fits):
    text = repr(fits[1]["IV & FE"])
    assert all(words in text for words in ("[x ~ z + z2]", "1,200", "Cluster", "firm: 50 effects"))
    assert "J test" not in fits[0]["Weak"].summary()
