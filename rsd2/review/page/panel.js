// The panel beside the map. It follows the survey's state, which it asks the server for again and again.
"use strict";

const ENOUGH_PLOTS = 10; // for a round of training
const FEW_OBJECTS = 20; // to score on
const DOING = { suggest: "Finding plots", train: "Training", map: "Mapping", sample: "Drawing plots", export: "Exporting" };
const plural = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;

const panel = {
  state: null,
  counts: { rows: [], checked: 0, skipped: [], more: null },
  isCountOld: false,
  counting: null, // the request that is under way
  askedAt: null, // how many plots the survey had when more were last asked for

  colourOf(label) {
    const { classes, colours } = this.state;
    return colours[Math.max(0, classes.indexOf(label)) % colours.length];
  },

  isRunning(job) {
    return Boolean(this.state.jobs[job]?.running);
  },

  async poll() {
    const [changes, visits] = [server.changes, editor.visits];
    const state = await server.get("state");
    if (server.queue.length || changes !== server.changes) return void (this.state.jobs = state.jobs);
    const isNew = state.revision !== this.state.revision;
    this.state = state;
    if (isNew) {
      view.load();
      if (visits === editor.visits) editor.refresh();
      this.isCountOld = state.isMapped;
    }
    if (this.isCountOld) this.counting ??= this.count();
    if (editor.isWaiting && editor.waiting.length) editor.next();
    // Plots are found ahead of need. If none came of the last try, the ground is used up.
    const isShort = !editor.isCounting && editor.waiting.length < 3 && !this.isRunning("suggest");
    const isLearning = !editor.waiting.length || state.plots.some(({ done }) => done);
    if (isShort && isLearning && this.askedAt !== state.plots.length) {
      this.askedAt = state.plots.length;
      await this.run("suggest");
    }
    this.show();
  },

  async count() {
    this.isCountOld = false;
    try {
      this.counts = await server.get("counts");
    } finally {
      this.counting = null;
    }
    this.show();
  },

  // Goes on with the sample, from its first plot that is still open, or else draws more.
  async check() {
    await server.saving;
    await this.poll();
    const waiting = this.state.plots.filter(({ done, purpose }) => !done && purpose === "count");
    waiting.forEach(({ id }) => editor.passed.delete(id));
    if (!waiting.length) await this.run("sample");
    editor.close();
    editor.isCounting = true;
    editor.next();
  },

  async run(job) {
    await server.saving;
    const skipped = this.state.plots.filter(({ id, done }) => !done && editor.passed.has(id)).length;
    await server.send(`jobs/${job}`, { skipped });
    this.state.jobs[job] = { running: true, text: "Starting", share: null };
    this.show();
  },

  show() {
    const isBusy = ["train", "map", "sample", "export"].some((job) => this.isRunning(job));
    $("name").textContent = this.state.name;
    document.title = `${this.state.name} · rsd2`;
    this.showPlot();
    this.showClasses();
    this.showTraining(isBusy);
    this.showMap(isBusy);
    Object.keys(DOING).forEach((job) => this.showJob(job));
  },

  showPlot() {
    const { plots, labels, classes, copying } = this.state;
    const plot = editor.plot;
    $("tally").textContent = `${plural(plots.filter(({ done }) => done).length, "plot")} done, ${plural(labels, "label")}`;
    const idle = !editor.isWaiting ? "Click a plot to open it" : this.isRunning("suggest") || this.isRunning("sample") ? "" : "No plot is waiting";
    const title = plot && `${plot.purpose === "count" ? "Count plot" : "Plot"} ${plot.id}${plot.done ? " (done)" : ""}: ${plural(plot.objects.length, "object")}`;
    $("plot-title").replaceChildren(element("b", { title: plot?.image ?? "" }, title || idle));
    const target = classes.length === 1 ? classes[0] : "object";
    const task = plot?.proposed && plot.objects.length ? "These are the model's. Correct them, so that they mark" : "Mark";
    $("advice").textContent = plot ? `${task} every ${target} whose centre is inside the frame.` : "";
    $("done").firstChild.textContent = plot ? "Done, next " : "Next plot ";
    $("skip").disabled = !plot;
    $("undo").disabled = !editor.history.length && !editor.sketch.length;
    $("new-plot").setAttribute("aria-pressed", editor.isPlacing);
    let hints = [editor.geometry.hint, "click an object to remove it", "drag it to move it", "hold H to hide"];
    if (classes.length > 1) hints.push("a number sets the class");
    if (editor.geometry.isSketched) hints.splice(3, 0, "Shift starts on an object, or cuts a hole");
    if (editor.sketch.length) hints = ["Click the next corner", "the first corner or Enter ends it", "Z takes one back", "Esc drops it"];
    if (!plot || view.scale <= 0.5) hints = ["Drag to pan", "scroll to zoom", "A shows everything"];
    if (editor.isPlacing) hints = ["Click or drag where the new plot should be"];
    if (copying !== null && view.scale < 0.5) hints = [`Preparing the far view, once: ${Math.round(100 * copying)}%`];
    $("hints").textContent = hints.join("  ·  ");
  },

  showClasses() {
    const classes = this.state.classes;
    if (!classes.includes(editor.label)) editor.label = classes[0];
    this.fill("classes", [classes, editor.label], () => [
      ...classes.map((label, index) => {
        const key = index < 9 && classes.length > 1 ? [element("kbd", {}, `${index + 1}`)] : [];
        const button = element("button", { onclick: () => editor.choose(label) }, ...this.named(label), ...key);
        button.setAttribute("aria-pressed", label === editor.label);
        return button;
      }),
      element("button", { onclick: askForTask, title: "Add a class", ariaLabel: "Add a class" }, "+"),
    ]);
  },

  showTraining(isBusy) {
    const { plots, labels, rounds } = this.state;
    const done = plots.filter((plot) => plot.done).length;
    const last = rounds.at(-1);
    const fresh = done - (last?.plots ?? 0);
    $("train").disabled = isBusy || !done || !labels;
    $("train").className = fresh >= ENOUGH_PLOTS ? "main" : "";
    const advice = last ? `${plural(fresh, "new plot")} since the last round.` : `Label about ${ENOUGH_PLOTS} plots first.`;
    $("train-advice").textContent = this.isRunning("train") ? "You can go on labelling meanwhile." : advice;
    $("rounds").hidden = !last;
    const rows = rounds.map((round, index) => {
      const scores = [round.old, round.new].map((score) => score?.toFixed(1) ?? "–");
      const cells = [index + 1, round.trained_on, ...scores].map((text) => element("td", {}, `${text}`));
      const outcome = element("td", { className: round.adopted ? "adopted" : "" }, !round.adopted ? "not used" : round.new < round.old ? "tie, used" : "used");
      return element("tr", {}, ...cells, outcome);
    });
    $("rounds").tBodies[0].replaceChildren(...rows.slice(-3));
    const few = last?.scored_on < FEW_OBJECTS ? " So few say little." : "";
    $("score-advice").textContent = last ? `AP out of 100, on ${plural(last.scored_on, "label")} held back.${few}` : "";
  },

  showMap(isBusy) {
    const { hasModel, isMapped, isMapOld } = this.state;
    $("map-all").disabled = isBusy || !hasModel;
    $("export").disabled = isBusy || !isMapped;
    $("doubtful").disabled = !isMapped && !hasModel;
    $("check").disabled = isBusy || !isMapped;
    $("map-advice").textContent = isMapped ? this.countAdvice(isMapOld) : hasModel ? "Only a sample has been searched so far." : "Train a model first.";
    const whole = (value) => Math.round(value).toLocaleString("en");
    const row = ({ label, estimate, low, high }) => {
      const interval = element("span", { className: "quiet" }, low === null ? "unchecked" : `${whole(low)} to ${whole(high)}`);
      return element("div", {}, ...this.named(label), element("b", {}, whole(estimate)), interval);
    };
    $("counts").replaceChildren(...this.counts.rows.filter(({ estimate }) => estimate || this.counts.rows.length < 4).map(row));
  },

  countAdvice(isMapOld) {
    const { checked, skipped, more } = this.counts;
    const sentences = isMapOld ? ["This map is an earlier model's."] : [];
    if (more === null) sentences.push("Check 20 plots drawn at random for a 95% interval.");
    else sentences.push(`95% interval from ${plural(checked, "plot")}.`, more ? `About ${more.toLocaleString("en")} more would reach ±5%.` : "That is within ±5%.");
    if (more !== null && checked < 20) sentences.push("Under 20 plots it is only a guide.");
    if (skipped.length) sentences.push(`It is wider for ${plural(skipped.length, "skipped plot")}.`);
    return sentences.join(" ");
  },

  showJob(job) {
    const state = this.state.jobs[job];
    this.fill(`job-${job}`, state, () => {
      if (state?.error) return [element("p", { className: "error" }, `${DOING[job]} failed: ${state.error}`)];
      if (job === "export" && state?.finished) return [`Saved beside the survey: ${this.state.exported.join(" and ")}`];
      if (!state?.running) return [];
      const stop = element("button", { onclick: () => server.send(`jobs/${job}`, {}, "DELETE") }, "Stop");
      const text = job === "suggest" || state.text === "Starting" ? `${DOING[job]}…` : state.text;
      return [element("span", {}, text), stop, element("progress", state.share === null ? {} : { value: state.share })];
    });
  },

  named(label) {
    const swatch = element("span", { className: "swatch" });
    swatch.style.background = this.colourOf(label);
    return [swatch, element("bdi", {}, label)];
  },

  // Builds a part anew only if what it shows has changed, or a click on one of its buttons could be lost.
  fill(id, content, build) {
    const key = JSON.stringify(content ?? null);
    if ($(id).dataset.key !== key) $(id).replaceChildren(...build());
    $(id).dataset.key = key;
  },
};
