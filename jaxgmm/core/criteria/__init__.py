"""The criterion Q(θ) = S'V⁻¹S in its several forms, each with the search that suits it.

`interface` says what estimators and tests may ask of a criterion, and `choose` picks the form.
"""
