from subsolvers.compiled import stop_interpreting

# Otherwise it would depend on the cache, and on the tests before, which code a test runs.
stop_interpreting()
