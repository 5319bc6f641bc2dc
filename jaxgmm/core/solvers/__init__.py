"""Minimisation, scans, roots and implicit derivatives. Nothing here knows of moments."""
