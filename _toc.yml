format: jb-book
root: book/welcome
parts:
  - caption: Before you start
    chapters:
      - file: book/notation
      - file: book/instructors
  - caption: I. The problem
    numbered: 1
    chapters:
      - file: book/problem/not-classical
      - file: book/problem/exogenous
      - file: book/problem/two-jobs
  - caption: II. Bounds and higher moments
    numbered: 1
    chapters:
      - file: book/higher-moments/sharp-sets
      - file: book/higher-moments/identification
      - file: book/higher-moments/weak-identification
      - file: book/higher-moments/robust-inference
  - caption: III. Rates that vary
    numbered: 1
    chapters:
      - file: book/varying-rates/evidence
      - file: book/varying-rates/resultant
      - file: book/varying-rates/estimation
  - caption: IV. Eigen-decomposition
    numbered: 1
    chapters:
      - file: book/eigen/covariate
      - file: book/eigen/latent-types
  - caption: V. MR-LATE
    numbered: 1
    chapters:
      - file: book/mr-late/binary
      - file: book/mr-late/multi-valued
  - caption: VI. When errors depend on the outcome
    numbered: 1
    chapters:
      - file: book/differential/bounds
      - file: book/differential/validation
  - caption: VII. Practice
    numbered: 1
    chapters:
      - file: book/practice/which-method
      - file: book/practice/case-study
      - file: book/practice/designs
      - file: book/practice/your-data
      - file: book/practice/your-paper
  - caption: Problem sets
    chapters:
      - file: book/problems
  - caption: Reference
    chapters:
      - file: book/reference/scorecard
      - file: book/reference/audit
      - file: book/reference/replication
      - file: book/reference/notes
      - file: book/reference/results
      - file: book/reference/api
        sections:
          - file: book/reference/api/theory
          - file: book/reference/api/exogenous
          - file: book/reference/api/higher-moments
          - file: book/reference/api/varying-rates
          - file: book/reference/api/eigen
          - file: book/reference/api/mr-late
          - file: book/reference/api/differential
          - file: book/reference/api/practice
          - file: book/reference/api/options
          - file: book/reference/api/results
          - file: book/reference/api/data
          - file: book/reference/api/designs
          - file: book/reference/api/replication
      - file: book/reference/data
      - file: book/reference/performance
      - file: book/reference/contributing
      - file: book/reference/bibliography
