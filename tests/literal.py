"""Slow, literal versions of the method's definitions. They share no code with the package."""

import math
from fractions import Fraction

import numpy as np

INF = math.inf


def restricted_mean(times, statuses, tau):
    """τ less the Aalen-Johansen time lost to status 1. Status 2 competes and 0 is censored."""
    survival, lost = Fraction(1), Fraction(0)
    for time in sorted({u for u in times if u <= tau}):
        at_risk = sum(u >= time for u in times)
        here = [status for u, status in zip(times, statuses, strict=True) if u == time]
        lost += survival * Fraction(here.count(1), at_risk) * (Fraction(tau) - Fraction(time))
        survival *= 1 - Fraction(here.count(1) + here.count(2), at_risk)
    return Fraction(tau) - lost


def jackknife(times, statuses, tau):
    times, statuses, n = list(times), list(statuses), len(times)
    whole, values = restricted_mean(times, statuses, tau), {}
    for i, cell in enumerate(zip(times, statuses, strict=True)):
        if cell not in values:
            rest = (times[:i] + times[i + 1 :], statuses[:i] + statuses[i + 1 :])
            values[cell] = float(n * whole - (n - 1) * restricted_mean(*rest, tau))
    return [values[cell] for cell in zip(times, statuses, strict=True)]


def merge(episodes, follow_up, washout=0, gap=0):
    merged = []
    for start, end in sorted((s, INF if e is None else e + washout) for s, e in episodes):
        if start > follow_up:
            continue
        if merged and start <= merged[-1][1] + gap:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return [(start, end if end < follow_up else INF) for start, end in merged]


def window(merged, follow_up, died, t, outcome, death):
    inside = [end for start, end in merged if start <= t < end]
    transition = inside[0] if inside else min([s for s, _ in merged if s > t], default=INF)
    at_risk, seen = bool(inside) == (outcome == "recovery"), transition < INF
    row = {"at_risk": int(at_risk), "time": min(transition, follow_up) - t, "event": int(seen)}
    if death == "event" and died and at_risk:
        row["event"] = 1
    if death == "competing":
        row["died"] = int(died and not seen)
    return row


def history(merged, follow_up, t, h, outcome, covariates, max_episodes=None, step=0, tau=0):
    if max_episodes is not None:
        earlier = [episode for episode in merged if episode[0] < 0]
        forgotten = earlier[: max(len(earlier) - max_episodes, 0)]
        if forgotten:
            h = min(max(h, forgotten[-1][1]), 0)
            merged = [e for e in merged if e not in forgotten or e[1] > 0]
    away = merged
    if outcome == "recovery":
        edges = [-INF, *(edge for episode in merged for edge in episode), INF]
        away = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < INF]

    def clock(now):
        return now - h - sum(max(min(b, now) - max(a, h), 0) for a, b in away)

    at_risk, onsets = clock(t), [clock(a) for a, _ in away if h <= a < t]
    if step and any(a == t for a, _ in away):
        at_risk = max(at_risk - step, 0)
        onsets.append(at_risk)
    if covariates == "rates":
        return [_ratio(at_risk, t - h), _ratio(len(onsets), at_risk), t - h]
    if covariates == "faded":
        ages = [max(at_risk - onset, 0) for onset in onsets]
        lives = (tau / 4, tau, 4 * tau, 16 * tau)
        return [at_risk, len(ages), *(sum(2 ** (-age / life) for age in ages) for life in lives)]
    past = [
        (a - max([h] + [end for _, end in away[:i]]), b - a, t - a, t - b)
        for i, (a, b) in enumerate(away)
        if a >= h and b <= t
    ]
    if covariates == "paper":
        return _seven(past)
    future = [
        (
            min([follow_up] + [start for start, _ in away[i + 1 :]]) - b,
            b - a,
            b - t - tau,
            a - t - tau,
        )
        for i, (a, b) in enumerate(away)
        if a > t + tau and b < INF
    ]
    return [*_seven(future[::-1]), 1] if len(future) > len(past) else [*_seven(past), 0]


def _seven(episodes):
    if not episodes:
        return [0] + [math.nan] * 6
    spells, lengths, far, near = zip(*episodes, strict=True)
    means = np.mean(spells), np.mean(lengths)
    return [len(episodes), means[0], spells[-1], means[1], lengths[-1], far[-1], near[-1]]


def _ratio(top, bottom):
    return top / bottom if bottom else math.nan


def gee(subjects, windows, tau, link, structure, small_sample=False):
    """Dense matrices, subject by subject. Each subject is (x, y or NaN, weight, window numbers)."""
    mean, slope, start = {
        "identity": (lambda e: e, np.ones_like, 0),
        "log": (np.exp, np.exp, math.log(tau / 2)),
        "logit": (lambda e: tau / (1 + np.exp(-e)), lambda e: tau / (2 + 2 * np.cosh(e)), 0),
    }[link]
    beta = np.zeros(subjects[0][0].shape[1])
    beta[0] = start
    for iteration in range(60):
        working = np.eye(windows)
        if iteration > 8:
            residuals = np.full((len(subjects), windows), np.nan)
            for row, (x, y, _, at) in zip(residuals, subjects, strict=True):
                row[at] = y - mean(x @ beta)
            working = working_correlation(residuals, structure)
        parts = []
        for x, y, weight, at in subjects:
            d = slope(x @ beta)[:, None] * x
            left = d.T @ np.linalg.inv(working[np.ix_(at, at)]) @ np.diag(weight)
            parts.append((left, d, np.nan_to_num(y - mean(x @ beta))))
        inverse = np.linalg.inv(sum(left @ d for left, d, _ in parts))
        step = inverse @ sum(left @ r for left, _, r in parts)
        beta = beta + step
        if iteration > 9 and np.abs(step).max() < 1e-12:
            break
    meat = 0
    for left, d, r in parts:
        if small_sample:
            r = np.linalg.solve(np.eye(len(r)) - d @ inverse @ left, r)
        meat = meat + np.outer(left @ r, left @ r)
    return beta, inverse @ meat @ inverse.T


def working_correlation(residuals, structure):
    scaled = residuals / np.sqrt(np.nanmean(residuals**2, axis=0))
    size = scaled.shape[1]
    pairs = [(j, k) for j in range(size) for k in range(j + 1, size)]

    def average(chosen):
        products = np.concatenate([scaled[:, j] * scaled[:, k] for j, k in chosen])
        return np.nanmean(products) if np.isfinite(products).any() else 0

    matrix = np.eye(size)
    for j, k in pairs:
        matrix[j, k] = matrix[k, j] = {
            "independence": lambda j, k: 0,
            "exchangeable": lambda j, k: average(pairs),
            "ar1": lambda j, k: average([(a, b) for a, b in pairs if b - a == 1]) ** (k - j),
            "toeplitz": lambda j, k: average([(a, b) for a, b in pairs if b - a == k - j]),
            "unstructured": lambda j, k: average([(j, k)]),
        }[structure](j, k)
    return matrix
