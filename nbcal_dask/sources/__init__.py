"""The kinds of field data: a module for each, named after the key that marks it.

Nothing imports them but `study.source.kinds`. Loading a study loads them all, so each imports what is slow
where it is used.
"""
