"""What the controls do to the dependent quantities at a result (appendix I of the paper)."""
