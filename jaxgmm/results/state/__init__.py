"""How results pickle: as a versioned dict of numbers, text and arrays.

`stored` turns a result into that state and back, with any of pandas' objects in it. `codecs` does
so for the parts that are our own objects. `migration` brings an earlier release's state up to this
one.
"""
