"""Tests that stay valid under weak identification, and their inversion into sets."""
