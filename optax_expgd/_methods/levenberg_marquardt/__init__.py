"""One Levenberg-Marquardt stepper, and the two methods that run it."""
