"""From a method's solution to a user's result, by way of an independent audit."""
