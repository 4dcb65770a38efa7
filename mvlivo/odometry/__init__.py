"""The estimator as a whole: time ordering, start-up and the step."""
