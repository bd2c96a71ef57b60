"""The methods that solve the optimal power flow, and the tracker that keeps their state."""
