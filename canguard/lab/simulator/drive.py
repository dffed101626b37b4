"""The physics of a drive: a driver, an engine, a six-speed automatic with a lock-up converter, and brakes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import Record, Records, kernel, layout, records
from canguard.lab.simulator.equipment import Equipment
from canguard.lab.simulator.route import HARD, STEP_S

GRAVITY = 9.81
RPM = 60 / math.tau
"""Revolutions a minute in one radian a second."""
SHIFT_S = 1.25
NO_LIMIT = 1.0
GEARBOXES = (
    (3.10, 1.81, 1.41, 1.00, 0.71, 0.61),
    (3.49, 1.86, 1.41, 1.00, 0.75, 0.65),
    (3.51, 1.91, 1.43, 1.00, 0.74, 0.64),
)

STATE = layout(
    speed=np.float64,  # over the ground, in m/s
    acceleration=np.float32,
    pedal=np.float32,  # this and the next four run from 0 to 1
    brake=np.float32,
    retarder=np.float32,
    torque=np.float32,
    torque_limit=np.float32,
    spin=np.float32,  # how much faster than the ground the driven wheels turn; negative under ABS
    output_rpm=np.float32,
    input_rpm=np.float32,
    engine_rpm=np.float32,
    converter_gain=np.float32,
    ratio=np.float32,
    shift_progress=np.float32,
    gear=np.int8,
    selected_gear=np.int8,
    shifting=np.bool_,
    shift_limits_torque=np.bool_,
    locked=np.bool_,
    abs_active=np.bool_,
    traction_control=np.bool_,
)


class Vehicle(NamedTuple):
    mass_kg: float
    peak_torque_nm: float
    idle_rpm: float
    gear_ratios: tuple[float, ...]
    axle_ratio: float
    wheel_radius_m: float
    assumed_radius_m: float
    """The tyre size that engine and tachograph reckon with, which is always slightly off."""

    @classmethod
    def random(cls, rng: np.random.Generator) -> Vehicle:
        mass, radius = rng.uniform(9_000, 24_000), rng.uniform(0.47, 0.52)
        return cls(
            mass_kg=mass,
            peak_torque_nm=400 + mass * rng.uniform(0.05, 0.065),
            idle_rpm=float(rng.choice([600, 650, 700, 750])),
            gear_ratios=GEARBOXES[rng.integers(len(GEARBOXES))],
            axle_ratio=rng.uniform(4.6, 5.6),
            wheel_radius_m=radius,
            assumed_radius_m=radius * rng.uniform(0.99, 1.01),
        )


class Span(NamedTuple):
    """A stretch of a drive, in seconds."""

    start: float
    end: float


@dataclass(frozen=True, slots=True)
class Drive:
    """What truly happened. `route` and `state` have a row for every 10 ms."""

    vehicle: Vehicle
    route: Records
    state: Records
    equipment: Equipment

    @property
    def parked(self) -> NDArray[np.bool_]:
        """This and the next four have a value for every step."""
        return np.asarray(self.route["parked"] & (self.state["speed"] == 0))

    @property
    def taking_power(self) -> NDArray[np.bool_]:
        return np.asarray(self.parked & (self.route["pto_rpm"] > 0))

    @property
    def cruising(self) -> NDArray[np.bool_]:
        """Adaptive cruise control, and not the driver, works the pedals."""
        return np.asarray(self.equipment.adaptive_cruise & (self.route["target"] > 14) & (self.state["speed"] > 11))

    @property
    def launching(self) -> NDArray[np.bool_]:
        """An automated gearbox slips its clutch to drive off."""
        slow = (self.state["speed"] < 1.5) & (self.state["pedal"] > 0.02) & ~self.state["traction_control"]
        return np.asarray(self.equipment.automated_gearbox & slow)

    @property
    def synchronising(self) -> NDArray[np.bool_]:
        """An automated gearbox is between gears, and brings the engine to the speed of the next."""
        midway = abs(self.state["shift_progress"] - 0.6) < 0.25
        return np.asarray(self.equipment.automated_gearbox & self.state["shifting"] & midway)

    @property
    def shifts(self) -> list[Span]:
        return spans(self.state["shifting"])

    @property
    def hard_brakings(self) -> list[Span]:
        return spans(self.state["abs_active"])

    @property
    def wheel_spins(self) -> list[Span]:
        return spans(self.state["traction_control"])


def spans(active: NDArray[Any]) -> list[Span]:
    edges = np.flatnonzero(np.diff(active, prepend=False, append=False)) * STEP_S
    return [Span(start, end) for start, end in edges.reshape(-1, 2).tolist()]


def follow_route(vehicle: Vehicle, route: Records, equipment: Equipment) -> Drive:
    state = records(len(route), STATE)
    state["gear"] = state["selected_gear"] = state["converter_gain"] = 1
    state["ratio"] = vehicle.gear_ratios[0]
    _integrate(vehicle, route, state)
    return Drive(vehicle, route, state, equipment)


@kernel
def _integrate(vehicle: Vehicle, route: Records, state: Records) -> None:
    for row in range(1, len(state)):
        state[row] = state[row - 1]
        now, road = state[row], route[row]
        _grip(now, road, row * STEP_S)
        _shift(vehicle, now)
        _move(vehicle, now, road)
        _turn_shafts(vehicle, now, road)


@kernel
def _approach(value: float, goal: float, lag_s: float) -> float:
    """One step of a first-order lag that does arrive."""
    return goal if abs(goal - value) < 1e-3 else value + (goal - value) * STEP_S / lag_s


@kernel
def _grip(now: Record, road: Record, time_s: float) -> None:
    now.abs_active = road.braking >= HARD and now.speed > 1.5 and now.brake > 0.4
    now.traction_control = road.slippery and now.pedal > 0.1
    cycle = math.sin(math.tau * 2.7 * time_s)
    spin = -0.11 - 0.07 * cycle if now.abs_active else 0.3 + 0.1 * cycle if now.traction_control else 0.0
    now.spin = _approach(now.spin, spin, 0.05)


@kernel
def _shift(vehicle: Vehicle, now: Record) -> None:
    """The gear is selected first, the ratio changes late in the shift, and then the gear counts as engaged."""
    ratios = vehicle.gear_ratios
    if now.shifting:
        now.shift_progress += STEP_S / SHIFT_S
        blend = min(max((now.shift_progress - 0.55) / 0.3, 0.0), 1.0)
        now.ratio = (1 - blend) * ratios[now.gear - 1] + blend * ratios[now.selected_gear - 1]
        if blend == 1:
            now.gear = now.selected_gear
        if now.shift_progress >= 1:
            now.shifting = now.shift_limits_torque = False
        return
    shaft_rpm = now.output_rpm / (1 + now.spin)
    if now.gear < len(ratios) and shaft_rpm * now.ratio > 1550 + 300 * now.pedal:
        now.selected_gear = now.gear + 1
    elif now.gear > 1 and shaft_rpm * ratios[now.gear - 2] < 1200 + 150 * now.pedal:
        now.selected_gear = now.gear - 1
    if now.selected_gear != now.gear:
        now.shifting, now.shift_progress, now.shift_limits_torque = True, 0.0, now.pedal > 0.05


@kernel
def _torque_limit(now: Record) -> float:
    if now.abs_active:
        return 0.0
    if now.traction_control:
        return float(0.55 - now.spin)
    if now.shift_limits_torque:
        return 0.24 + 0.1 * float(now.shift_progress) if 0.12 < now.shift_progress < 0.82 else 0.95
    return NO_LIMIT


@kernel
def _move(vehicle: Vehicle, now: Record, road: Record) -> None:
    """Work the pedals and apply the forces, all of which are per kilogram."""
    resistance = GRAVITY * (0.007 + road.grade) + 3.6 * now.speed**2 / vehicle.mass_kg
    gearing = now.ratio * now.converter_gain * vehicle.axle_ratio / vehicle.wheel_radius_m
    full_pull = 0.9 * vehicle.peak_torque_nm * gearing / vehicle.mass_kg
    if road.target > 0:
        wanted = min(max((road.target - now.speed) / 3, -road.braking), 1.3) + resistance
    else:
        wanted = -road.braking
    retarding = wanted < -0.15 and now.locked and now.gear > 2 and not now.abs_active
    now.pedal = _approach(now.pedal, min(max(wanted / full_pull, 0.0), 1.0), 0.3 if wanted > 0 else 0.05)
    now.retarder = _approach(now.retarder, min(-2 * wanted / full_pull, 1.0) if retarding else 0.0, 0.05)
    retardation = now.retarder * full_pull / 2
    now.brake = _approach(now.brake, max(-wanted - retardation, 0.0) / 6, 0.15)
    now.torque_limit = _torque_limit(now)
    now.torque = _approach(now.torque, min(now.pedal, now.torque_limit), 0.05)

    before = now.speed
    now.speed = max(before + (now.torque * full_pull - retardation - 6 * now.brake - resistance) * STEP_S, 0.0)
    now.acceleration = (now.speed - before) / STEP_S


@kernel
def _turn_shafts(vehicle: Vehicle, now: Record, road: Record) -> None:
    now.output_rpm = now.speed * (1 + now.spin) / vehicle.wheel_radius_m * vehicle.axle_ratio * RPM
    now.input_rpm = now.output_rpm * now.ratio
    now.locked = now.gear > 1 and now.input_rpm > (900 if now.locked else 1100) and not now.abs_active
    if now.locked:
        now.engine_rpm = _approach(now.engine_rpm, now.input_rpm, 0.03)
    else:
        free_rpm = max(vehicle.idle_rpm + 900 * now.torque, now.input_rpm + 250 * now.torque)
        if now.speed == 0:
            free_rpm = max(free_rpm, road.pto_rpm)
        now.engine_rpm = _approach(now.engine_rpm, free_rpm if road.running else 0.0, 0.25)
    slip = 0.0 if now.locked else max(1 - now.input_rpm / max(now.engine_rpm, 1.0), 0.0)
    now.converter_gain = 1 + 0.8 * slip
