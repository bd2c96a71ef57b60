"""One branch's flows and their derivatives.

With u = V_from / tap, v = V_to, theta = angle_from - angle_to - shift, C = u v cos(theta) and
S = u v sin(theta), and g + jb in series:

    P_from =  g_from u^2 - g C - b S        P_to =  g_to v^2 - g C + b S
    Q_from = -b_from u^2 + b C - g S        Q_to = -b_to v^2 + b C + g S

A triple is a derivative by (theta, u, v). A Hessian is its upper triangle, by rows.
"""

from opfcore.arrays import Floats
from opfcore.jit import inlined

Triple = tuple[float, float, float]
Four = tuple[float, float, float, float]
Jacobian = tuple[Triple, Triple, Triple, Triple]
Hessian = tuple[float, float, float, float, float, float]


@inlined
def flows(y: Floats, k: int, u: float, v: float, c: float, s: float) -> Four:
    g, b = y[k, 0], y[k, 1]
    return (
        y[k, 2] * u * u - g * c - b * s,
        -y[k, 3] * u * u + b * c - g * s,
        y[k, 4] * v * v - g * c + b * s,
        -y[k, 5] * v * v + b * c + g * s,
    )


@inlined
def jacobian(y: Floats, k: int, u: float, v: float, c: float, s: float) -> Jacobian:
    g, b, by_u, by_v = y[k, 0], y[k, 1], 1 / u, 1 / v
    p_from, q_from, p_to, q_to = -g * c - b * s, b * c - g * s, -g * c + b * s, b * c + g * s
    return (
        (-q_from, 2 * y[k, 2] * u + p_from * by_u, p_from * by_v),
        (p_from, -2 * y[k, 3] * u + q_from * by_u, q_from * by_v),
        (q_to, p_to * by_u, 2 * y[k, 4] * v + p_to * by_v),
        (-p_to, q_to * by_u, -2 * y[k, 5] * v + q_to * by_v),
    )


@inlined
def lagrangian(
    y: Floats, k: int, u: float, v: float, c: float, s: float, adjoint: Four
) -> tuple[Triple, Hessian]:
    """The derivatives of the four flows' sum, each flow times its `adjoint`."""
    g, b, by_u, by_v = y[k, 0], y[k, 1], 1 / u, 1 / v
    of_uu, of_vv = y[k, 2] * adjoint[0] - y[k, 3] * adjoint[1], y[k, 4] * adjoint[2] - y[k, 5] * adjoint[3]
    of_c = b * (adjoint[1] + adjoint[3]) - g * (adjoint[0] + adjoint[2])
    of_s = b * (adjoint[2] - adjoint[0]) + g * (adjoint[3] - adjoint[1])
    cross, by_angle = of_c * c + of_s * s, of_s * c - of_c * s
    gradient = by_angle, 2 * of_uu * u + cross * by_u, 2 * of_vv * v + cross * by_v
    return gradient, (-cross, by_angle * by_u, by_angle * by_v, 2 * of_uu, cross * by_u * by_v, 2 * of_vv)


@inlined
def plus_square(h: Hessian, weight: float, a: Triple) -> Hessian:
    """h + weight a a'"""
    w0, w1, w2 = weight * a[0], weight * a[1], weight * a[2]
    return (
        h[0] + w0 * a[0],
        h[1] + w0 * a[1],
        h[2] + w0 * a[2],
        h[3] + w1 * a[1],
        h[4] + w1 * a[2],
        h[5] + w2 * a[2],
    )


@inlined
def mix(p: float, a: Triple, q: float, b: Triple) -> Triple:
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]
