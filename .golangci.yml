version: "2"

linters:
  default: standard
  enable:
    - bidichk
    - copyloopvar
    - durationcheck
    - errorlint
    - makezero
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    errcheck:
      exclude-functions:
        # Messages and tables: where the result matters, the flush is checked.
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
  exclusions:
    rules:
      # A deferred close or removal is clean-up; what must be durable is synced and checked.
      - linters: [errcheck]
        source: '^\s*defer .*(Close|RemoveAll)\('
      # The first ends a function that returns an error; the result of the second is used through an embedded field.
      - linters: [unparam]
        text: '^(refuse|\(store\)\.resolved) - result 0'

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
