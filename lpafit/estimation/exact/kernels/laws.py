"""The likelihood of counts that are negative binomial about f(x); at kappa = 0, Poisson."""

from lpafit.engine.jit import allocating
from lpafit.engine.lanes import Floats, Kernel, new_block
from lpafit.estimation.exact.kernels.blocks import run_block
from lpafit.estimation.exact.kernels.packing import Packed
from lpafit.models.laws import NEGATIVE_BINOMIAL, log_density, mean_slope, shape_slope, variance


@allocating
def law_loss(
    p: Packed, kernel: Kernel, theta: Floats, sigma: Floats, gradient: Floats, curvature: Floats
) -> float:
    """Minus the log-likelihood. Adds to `gradient` and `curvature` unless they are empty.

    The curvature is Fisher's, without kappa. `sigma` (groups, d, d) gets a 1 for each noisy stage.
    """
    block, links, m, loss = new_block(kernel), p.links, kernel.inputs, 0.0
    kappa = theta[p.kappa] if p.kappa >= 0 else 0.0
    sigma.fill(0.0)
    for b in range(len(p.cell)):
        c = p.cell[b]
        run_block(p, kernel, b, theta, block)
        for k in range(kernel.stages):
            if not p.observed[c, k]:
                continue
            sigma[p.group[c], k, k], slopes = 1.0, kernel.outputs + k * m
            for i in range(p.used[b]):
                y, mean = p.y[b, k, i], block[k, i]
                loss -= log_density(NEGATIVE_BINOMIAL, y, mean, kappa)
                if not len(gradient) or not mean > 1e-300:
                    continue  # where the prediction is 0, no parameter can move it
                pull = mean_slope(NEGATIVE_BINOMIAL, y, mean, kappa)
                weight = 1.0 / variance(NEGATIVE_BINOMIAL, mean, kappa)
                if p.kappa >= 0:
                    gradient[p.kappa] -= shape_slope(NEGATIVE_BINOMIAL, y, mean, kappa)
                for t in range(p.n_links[c]):
                    if links[c, t, 0] != k or links[c, t, 1] < 0:
                        continue
                    a, moved = links[c, t, 2], block[slopes + links[c, t, 1], i]
                    gradient[a] -= pull * moved
                    for u in range(p.n_links[c]):
                        if links[c, u, 0] == k and links[c, u, 1] >= 0:
                            other = block[slopes + links[c, u, 1], i]
                            curvature[a, links[c, u, 2]] += weight * moved * other
    return loss
