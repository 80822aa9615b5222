"""The Kalman filter, its likelihood and its smoother."""
