"""The states through time: first guesses from the data, and denoised under a system."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.observations import Kind, Observations, Run
from symanntex_keras.discovery.refit.estimation import InitialGuess, guess_of, step
from symanntex_keras.discovery.refit.shooting import Problem


class Course(NamedTuple):
    """The denoised states (nodes, states) along a piece of one run."""

    run: int
    times: np.ndarray
    states: np.ndarray


def courses_of(problem: Problem, states: np.ndarray) -> list[Course]:
    """One course for each piece of a series, from the states at the nodes."""
    if not problem.chained:
        return []
    mesh, courses = problem.mesh, []
    for steps in np.split(np.arange(len(mesh)), np.flatnonzero(~problem.linked) + 1):
        last = steps[-1]
        times = np.append(mesh.times[steps], mesh.times[last] + mesh.durations[last])
        nodes = np.append(mesh.first[steps], mesh.first[last] + 1)
        courses.append(Course(int(mesh.runs[last]), times, states[nodes]))
    return courses


def states_by_run(courses: Sequence[Course], observations: Observations) -> list[np.ndarray]:
    """For each run, (rows, states). Rows that no course covers are as measured."""
    if observations.kind is Kind.PAIRS:
        (run,) = observations.runs
        return np.split(run.states, np.flatnonzero(np.diff(run.numbers)) + 1)
    by_run = defaultdict(list)
    for course in courses:
        by_run[course.run].append(course)
    typical = np.median(np.vstack([course.states for course in courses]), axis=0)
    return [filled(run, observations, typical, by_run[run.numbers[0]]) for run in observations.runs]


def filled(
    run: Run, observations: Observations, typical: np.ndarray, courses: Sequence[Course] = ()
) -> np.ndarray:
    """A run's states from the courses that cover its rows, and elsewhere guessed.

    Missing cells are interpolated, velocities differenced, and hidden states given typical values.
    """
    states, positions = run.states.copy(), observations.positions
    for column, usual in zip(states.T, typical, strict=True):
        if not (seen := ~np.isnan(column)).all():
            column[~seen] = (
                np.interp(run.times[~seen], run.times[seen], column[seen]) if seen.any() else usual
            )
    if positions and len(states) > 1:
        rise = np.gradient(states[:, :positions], axis=0)
        states[:, positions : 2 * positions] = rise / np.gradient(run.times)[:, None]
    own = [course for course in courses if course.run == run.numbers[0]]
    if own:
        times = np.concatenate([course.times for course in own])
        order = np.argsort(times, kind="stable")
        columns = np.vstack([course.states for course in own])[order].T
        covered = (run.times >= times.min()) & (run.times <= times.max() * (1 + 1e-12))
        states[covered] = np.transpose(
            [np.interp(run.times[covered], times[order], c) for c in columns]
        )
    return np.nan_to_num(states, posinf=0.0, neginf=0.0)


def smoothed(system: System, guess: InitialGuess, passes: int) -> tuple[System, InitialGuess]:
    """The states and the runs' offsets after some Gauss-Newton steps, with constants held."""
    solution = guess.solve(replace(system, frozen=True))
    for _ in range(passes - 1):
        solution = step(solution)
    return replace(solution.system(), frozen=False), replace(
        guess_of(solution), states=solution.states()
    )
