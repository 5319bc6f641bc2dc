"""The demo, and the papers' tables and figures, which `python -m jaxgmm` runs.

Each study is a module with a function `run`, and an entry in `jaxgmm.__main__.STUDIES`.
"""
