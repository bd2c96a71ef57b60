"""A simulated grid on the daemon's bus, and the judging of what the daemon does with it.

scenario, profiles -> disturbances -> meters -> (daemon) -> actuators -> plant -> record -> summary, report
"""
