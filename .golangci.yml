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
      # The result is used through an embedded field.
      - linters: [unparam]
        text: '^\(store\)\.resolved - result 0'
      # A stand-in is described where the full method is.
      - linters: [revive]
        path: '/minimal\.go$'
        text: '^exported: '
      # A minimal server's timers do nothing.
      - linters: [staticcheck]
        source: 'stage\.\w+\.End\('
        text: '^SA4017'

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
