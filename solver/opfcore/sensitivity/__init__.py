"""The power flow linearized: what the controls do to the dependent quantities (appendix I of the paper)."""
