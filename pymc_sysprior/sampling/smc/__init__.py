"""Sequential Monte Carlo and rejection: populations of points, and the moves that mix them."""
