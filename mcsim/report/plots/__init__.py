"""Plots of summaries and of sampling distributions.

In reading order:

- `selection`: decides which plots a report has.
- `intervals`: the plot of one summary, with its Monte Carlo intervals.
- `distributions`: histograms of one result.
- `facets`: divides a plot into panels and colours.
- `positions`: places a key's values (its *levels*) along a plot's x axis.
- `styles`: the colour, the marker and the dashes of each series.
- `drawing`: the fonts, the fitting of text and the saving that all plots share.

A *key* is a factor (a setting that the study varies), a dimension of a result, or "method". A
*series* is what is drawn in one colour in one panel. Lengths are in inches, font sizes in points.
"""
