// Draws the charts that are in view, and zooms those of one page together.
"use strict";

const OPTIONS = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "resetScale2d", "toImage"]],
};

async function draw(chart) {
  const { data, layout } = JSON.parse(chart.querySelector("script").textContent);
  // As text, since Plotly would read a number in the browser's time zone.
  const asDate = (seconds) => (seconds === null ? null : new Date(1000 * seconds).toISOString().slice(0, -1));
  for (const trace of data.filter((trace) => trace.seconds)) {
    trace.x = layout.xaxis.type === "date" ? trace.seconds.map(asDate) : trace.seconds;
  }
  // On a touch screen a drag must scroll the page, until a tool is chosen.
  const isTouched = matchMedia("(pointer: coarse)").matches;
  layout.dragmode = isTouched ? false : "zoom";
  await Plotly.newPlot(chart, data, layout, { ...OPTIONS, displayModeBar: isTouched || "hover" });
  chart.on("plotly_relayout", () => zoomOthers(chart));
}

function zoomOthers(chart) {
  const range = chart.layout.xaxis.range;
  for (const other of chart.closest(".evidence")?.querySelectorAll(".js-plotly-plot") ?? []) {
    if (String(other.layout.xaxis.range) !== String(range)) {
      Plotly.relayout(other, { "xaxis.range": [...range] });
    }
  }
}

// A report holds many pages, and shows the one that its address names.
function show() {
  for (const chart of document.querySelectorAll(".chart:not(.js-plotly-plot)")) {
    if (chart.offsetParent && !chart.closest("details:not([open])")) draw(chart);
  }
}

addEventListener("DOMContentLoaded", show);
addEventListener("hashchange", show);
addEventListener("toggle", show, true);
