"""Ways to reach a first state: k-means, and mixtures of Student's t distributions."""
