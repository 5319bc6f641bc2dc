"""The criterion Q(θ) = S'V⁻¹S in its several forms, each with the search that suits it."""
