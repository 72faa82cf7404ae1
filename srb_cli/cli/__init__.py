"""The commands: parse, call, print."""

import gc

# Imports make many objects and no garbage; with the usual threshold, looking for it is a tenth of their time.
gc.set_threshold(100_000)
