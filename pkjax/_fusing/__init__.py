"""A chain's sweep as a few Pallas kernels, made from the same moves that every platform runs.

With small tables a GPU's time goes on launches, and on waits for the host at each turn of a loop
that is tested on data. Inside a kernel a loop costs neither. Pallas takes few operations, and only
on arrays whose sides are powers of two, so a sweep's jaxpr is translated for it:

    primitive    holds the sweep until it is known which platform it is compiled for
    inlining     rewrites it with no calls, platform branches or typed keys
    partition    deals its operations between kernels and XLA, which keeps the large ones
    kernel       makes one kernel, with a block of threads for each chain
    arithmetic, movement, tiles    the operations, on padded arrays
"""
