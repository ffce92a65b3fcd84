"use strict";
// Builds the elements that show a case or a query. All data goes in as text nodes. Its texts are indexes into one pool.

let parsed;
const data = () => (parsed ??= JSON.parse(document.getElementById("details").textContent));
const text = (index) => data().texts[index] ?? "";
const has = (index) => index !== undefined && index !== null;

function make(what, ...children) {
  const [tag, ...classes] = what.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  for (const child of children.flat(Infinity)) if (child) element.append(child);
  return element;
}

function button(label, act) {
  const element = make("button", label);
  element.type = "button";
  element.addEventListener("click", act);
  return element;
}

const optional = (what, index, lead) => has(index) && make(what, lead && make("b", lead, " "), text(index));
const badge = (status) => make(`span.badge.${status}`, status.toUpperCase());
const tags = (marks = []) => marks.map((mark) => [" ", make("span.tag", mark)]);
const absent = (words) => make("p.absent", words);
const message = (role, label, words) => make(`div.message.${role}`, make("small", label), make("p", words));

function fold(summary, body, open = false) {
  const element = make("details.fold", make("summary", summary), body);
  element.open = open;
  return element;
}

function checkView(verdict) {
  const name = make("p", text(verdict.text), tags(verdict.marks));
  const found = [optional("p.soft", verdict.reason), optional("pre", verdict.evidence)];
  return make("div.check", badge(verdict.status), make("div", name, found));
}

function callView(call) {
  if (has(call.gap)) return absent(text(call.gap));
  const args = call.arguments ?? [];
  const hint = args.length > 0 && make("code.soft", text(args[0][1]).slice(0, 120));
  const result = call.unanswered ? make("small", "No result was seen.") : [
    make("small", "result"),
    make("pre", text(call.output) || "(empty)"),
  ];
  return fold(
    [make("b", text(call.name)), tags(call.failed ? ["failed"] : []), " ", hint],
    [args.map(([name, value]) => [make("small", text(name)), make("pre", text(value) || "(empty)")]), result],
    Boolean(call.failed),
  );
}

function replyView(turn) {
  return [
    (turn.calls ?? []).map(callView),
    has(turn.text) ? message("agent", "Agent", text(turn.text)) : absent("The agent said nothing."),
    (turn.notes ?? []).map((note) => absent(text(note))),
  ];
}

function conversationView(trial, result) {
  if (!trial.turns) {
    return absent(trial.ran ? "The conversation is not kept with this result." : "No reply was recorded.");
  }
  const unknown = result.stale ? "the case may have changed since" : "these results were loaded without their suite";
  return [
    (result.earlier ?? []).map(([role, words]) => message(role, `Earlier, ${role}`, text(words))),
    trial.turns.map((turn, index) => [
      has(result.prompts?.[index])
        ? message("user", `User, turn ${index + 1}`, text(result.prompts[index]))
        : absent(`Turn ${index + 1}. Its prompt is not known: ${unknown}.`),
      replyView(turn),
    ]),
  ];
}

function filesView({ changes, workspace }) {
  const kept = optional("p.absent", workspace, "Workspace kept at");
  if (!changes) return [absent("The changed files are not known."), kept];
  const files = changes.files.map((file) => {
    const name = [make("code", text(file.path)), tags([file.change]), " ", optional("span.soft", file.note)];
    return has(file.text) ? fold(name, make("pre", text(file.text)), changes.files.length <= 2) : make("p.fold", name);
  });
  const none = !files.length && !has(changes.omitted);
  return [
    files,
    none && absent(has(changes.obstacle) ? "No changed file was recorded." : "The agent changed no file."),
    optional("p.absent", changes.omitted),
    optional("p.absent", changes.obstacle, "The record may be incomplete:"),
    has(changes.entities) && fold("Entities, as the agent left them", make("pre", text(changes.entities))),
    kept,
  ];
}

const errorView = ({ error, log }) => [
  optional("p.fault", error),
  has(log) && fold("Log of the failed try", make("pre", text(log))),
];

function armView(name, { rate, trials }, result) {
  const about = make("div");
  const parts = [make("div"), make("div"), make("div")];
  const picks = trials.map((trial, index) => button([`${index + 1} `, badge(trial.status)], () => show(index)));
  const picker = make("div.picker", picks);
  picker.role = "group";
  picker.ariaLabel = `${name}: trials`;

  function show(index) {
    const trial = trials[index];
    picks.forEach((pick, other) => (pick.ariaPressed = String(other === index)));
    about.replaceChildren(make("div", make("small", text(trial.facts), tags(trial.marks)), errorView(trial)));
    [
      ["Checks", trial.verdicts?.map(checkView) ?? absent("Nothing was checked.")],
      ["Conversation", conversationView(trial, result)],
      ["Changed files", filesView(trial)],
    ].forEach(([title, view], part) => parts[part].replaceChildren(make("div", make("h4", title), view)));
  }

  // The trial that explains the case's status comes first.
  const firsts = [result.status === "error" ? "error" : "fail", "error"].map((status) =>
    trials.findIndex((trial) => trial.status === status),
  );
  if (trials.length) show(firsts.find((index) => index >= 0) ?? 0);
  const head = make("div", make("h3", name, " ", make("span.soft", text(rate))), picker, about);
  return make("section.arm", head, parts);
}

function caseView(result) {
  const [skill, baseline, retries] = result.arms;
  return [
    optional("p", result.about),
    optional("p", result.expected, "Expected:"),
    optional("p.soft", result.rule),
    make(
      "div.arms",
      armView(result.compared ? "With the skill" : "Trials", skill, result),
      baseline.trials.length > 0 && armView("Baseline", baseline, result),
    ),
    retries.trials.length > 0 && make("div.arms", armView("Retries (not counted)", retries, result)),
  ];
}

function queryView(result) {
  const runs = (result.runs ?? []).map((run, index) =>
    make(
      "section.run",
      make("h3", `Run ${index + 1}: ${text(run.reading)}`, tags(run.marks)),
      (run.notes ?? []).map((note) => make("p", text(note))),
      errorView(run),
      run.turn ? replyView(run.turn) : absent("No reply is kept with this run."),
    ),
  );
  return [optional("p", result.rule), optional("p.fault", result.void, "Void:"), optional("p.fault", result.error), runs];
}
