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

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
