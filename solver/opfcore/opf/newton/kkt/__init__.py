"""The Karush-Kuhn-Tucker conditions at a point, and Newton's step on them."""
