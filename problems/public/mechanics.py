"""Classical problems from mechanics."""

import math

import casadi as ca

import ocp


def goddard() -> ocp.Problem:
    """Goddard's rocket: a singular arc and a free final time (Betts 2010; YAPSS)."""
    model = ocp.Problem("Goddard's rocket")
    sigma, h0, g, c = model.parameters(sigma=5.49153484923381e-5, h0=23800, g=32.174, c=1580.9425279876559)
    h, v = model.state("h", initial=0, unit="ft"), model.state("v", initial=0, unit="ft/s")
    m = model.state("m", initial=3, final=1, lower=1, unit="slug")
    u = model.control("u", lower=0, upper=model.parameter("u_max", 193.044), unit="lbf")
    model.horizon(model.variable("T", lower=20, upper=100, unit="s"), unit="s")
    model.dynamics(h=v, v=(u - sigma * v**2 * ca.exp(-h / h0)) / m - g, m=-u / c)
    model.maximize(terminal=h)
    return model


def fuller() -> ocp.Problem:
    """Fuller's problem, whose control switches infinitely often (CTDirect.jl)."""
    m = ocp.Problem("Fuller's problem")
    x, v = m.state("x", initial=0, final=0), m.state("v", initial=1, final=0)
    u = m.control("u", lower=-1, upper=1)
    m.horizon(m.parameter("T", 3.5))
    m.dynamics(x=v, v=u)
    m.minimize(x**2)
    return m


def brachistochrone() -> ocp.Problem:
    """The curve of quickest descent (PSOPT)."""
    m = ocp.Problem("The brachistochrone")
    g = m.parameter("g", 9.8)
    m.state("x", initial=0, final=2, unit="m")
    m.state("y", initial=0, final=2, unit="m")
    v = m.state("v", initial=0, unit="m/s")
    theta = m.control("theta", lower=0, upper=2 * math.pi, unit="rad")
    T = m.variable("T", lower=0, upper=10, unit="s")
    m.horizon(T, unit="s")
    m.dynamics(x=v * ca.sin(theta), y=v * ca.cos(theta), v=g * ca.cos(theta))
    m.minimize(terminal=T)
    return m


def bryson_denham() -> ocp.Problem:
    """A second-order state constraint (Bryson and Ho; DTQP)."""
    m = ocp.Problem("The Bryson-Denham problem")
    m.state("x", initial=0, final=0, upper=m.parameter("limit", 1 / 9))
    v, u = m.state("v", initial=1, final=-1), m.control("u")
    m.horizon(1)
    m.dynamics(x=v, v=u)
    m.minimize(u**2 / 2)
    return m


def hanging_chain() -> ocp.Problem:
    """A chain of given length: an integral constraint (COPS)."""
    m = ocp.Problem("The hanging chain")
    x, u = m.state("x", initial=1, final=3), m.control("u")
    m.horizon(1)
    m.dynamics(x=u)
    m.subject_to(m.integral(ca.sqrt(1 + u**2)) == m.parameter("length", 4))
    m.minimize(x * ca.sqrt(1 + u**2))
    return m


def bouncing_ball() -> ocp.Problem:
    """A ball that bounces once and is then flown back to its height: phases and a jump (OpenOCL)."""
    m = ocp.Problem("A bouncing ball")
    s, v, u = m.state("s", initial=1, final=1), m.state("v", initial=0), m.control("u")
    bounce = m.variable("bounce", lower=0)
    m.horizon(bounce + 1)
    m.dynamics(s=v, v=10 * u - 10)
    m.minimize(u**2)
    m.phase("fall", until=bounce).fix(u=0)
    m.impulse(at=bounce, jump={"v": -v / 2}).subject_to(s == 0)
    m.phase("flight")
    return m
