"""What Zhu and Hunter's paper has. `mm.iterate` puts these steps together.

    Step 1    e_step        responsibilities
    Step 3a   whitening     centring, and Step 3b
    Step 3c   fastica       or `entropy` or `ics`; `rules` calls a rule, and `guard` checks it
    Step 4    kernels       the kernel estimate and N_h, as tables on the `grid`
    Start     kmeans

`paper` is Steps 3 and 4 as published, and `smoothed` is the form of them that descends.
"""
