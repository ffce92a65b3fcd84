# Copy to .github/workflows/, and ci_gate.py to the top of your repository. Your skills are in skills/.
name: Skills

on: pull_request

permissions:
  contents: read

jobs:
  gate:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 2 # The pull request merged into its base, and that base.
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      # It names skilleval by git URL or path: the name on PyPI belongs to another project.
      - run: pip install -r requirements-evals.txt

      - name: Take the base branch's results
        shell: bash
        run: |
          if git cat-file -e HEAD^1:eval-results; then
            git archive HEAD^1 eval-results | tar -x -C "$RUNNER_TEMP"
          fi

      - name: Run what changed, and gate
        env:
          ANTHROPIC_API_KEY: ${{ secrets.ANTHROPIC_API_KEY }}
        run: >
          python ci_gate.py skills --model anthropic/claude-sonnet-4-6 --harness api --min-lift 0
          --max-cost 10 --previous "$RUNNER_TEMP/eval-results"

      - uses: actions/upload-artifact@v4
        if: ${{ !cancelled() }}
        with:
          name: eval-reports
          path: eval-reports
