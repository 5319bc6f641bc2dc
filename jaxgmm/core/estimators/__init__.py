"""One-step, two-step, iterated GMM and the CUE, written once for every criterion."""
