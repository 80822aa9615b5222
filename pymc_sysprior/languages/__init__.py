"""From the text of a model to one `Description` of it. Nothing in a text is ever executed.

`source` splits a text into tokens that know their place, `expressions` parses them into trees, and
each language's reader arranges the trees in a description.
"""
