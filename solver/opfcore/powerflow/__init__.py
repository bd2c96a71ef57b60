"""The power flow by Newton's method in polar form (section II and appendix III of the paper)."""
