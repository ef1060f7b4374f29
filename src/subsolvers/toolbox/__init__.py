"""The public functions of `subsolvers`: they check their input and return a `Result`."""
