"""Solves with no earlier optimum: Mehrotra's predictor and corrector."""
