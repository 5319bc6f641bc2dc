"""Moments that are affine in the parameters.

With a = (θ, 1), Q depends only on the direction of a. So the parameter space is a sphere, or for
one parameter a circle, on which infinity is an ordinary point and a search needs no box.
"""
