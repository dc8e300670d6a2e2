"""Step 3: centring, whitening, the methods that propose a matrix, and the guard on them."""
