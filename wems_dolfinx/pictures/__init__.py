"""Samples fields at pixels, and draws them."""
