"""A problem as the arrays that the kernels take: its variables, inequalities and scaling."""
