"""Steps that keep the limits: `fixed-hessian` and `quasi-newton`, unless penalties are fixed."""
