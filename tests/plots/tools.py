"""Reading back what a plot drew."""


def labels(ax):
    return ax.get_legend_handles_labels()[1]


def line(ax, label):
    (found,) = (x for x in ax.get_lines() if x.get_label() == label)
    return found


def curve(ax, label):
    return line(ax, label).get_xydata().T
