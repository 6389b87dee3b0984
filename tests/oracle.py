"""k-means and the line through the data, written the slow and obvious way."""

import numpy as np


def lloyd(points, init, max_iter):
    """The labels of each assignment, and whether a cluster was emptied."""
    centroids, trace = points[list(init)], []
    for _ in range(max_iter + 1):
        trace.append(((points[:, None] - centroids) ** 2).sum(axis=2).argmin(axis=1))
        if len(set(trace[-1])) < len(init):
            return trace, True
        if len(trace) > 1 and (trace[-1] == trace[-2]).all():
            break
        centroids = np.array([points[trace[-1] == k].mean(axis=0) for k in range(len(init))])
    return trace, False


def partition(labels):
    """Labels renumbered by first appearance."""
    numbers = {}
    return tuple(numbers.setdefault(label, len(numbers)) for label in labels.tolist())


def kmeans(points, inits, max_iter):
    """All traces, and the winner's labels (None if every start was abandoned)."""
    runs = [lloyd(points, init, max_iter) for init in inits]
    finals = [trace[-1] for trace, emptied in runs if not emptied]

    def inertia(labels):
        groups = [points[np.array(partition(labels)) == k] for k in range(len(inits[0]))]
        return sum(((group - group.mean(axis=0)) ** 2).sum() for group in groups)

    traces = [[labels.tolist() for labels in trace] for trace, _ in runs]
    return traces, min(finals, key=inertia, default=None)


def contrast(in_a, in_b):
    return in_a / in_a.sum() - in_b / in_b.sum()


def pair_line(points, labels, a, b, statistic):
    """The data as a function of the statistic of clusters a and b."""
    nu = contrast(labels == a, labels == b)
    step = np.outer(nu / (nu @ nu), points.T @ nu / statistic)
    return lambda phi: points + (phi - statistic) * step


def contains(intervals, value):
    return bool(((intervals[:, 0] <= value) & (value <= intervals[:, 1])).any())
