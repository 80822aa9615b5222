"""Solutions of equations with expectations, and the roots and limits of a transition."""
