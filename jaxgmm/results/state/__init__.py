"""How results pickle: as a versioned dict of numbers, text, arrays and frames.

`stored` turns a result into that state and back, `codecs` does so for the parts that are objects,
and `migration` brings an earlier release's state up to this one.
"""
