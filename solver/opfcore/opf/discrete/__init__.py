"""Puts devices that have steps at real positions, with the other controls optimized around them."""
