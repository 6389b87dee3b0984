// The map: its colours, picking a label, and saving it.
{
  const canvas = document.querySelector("#map canvas");
  const choice = document.getElementById("colour-by");
  const legend = document.getElementById("legend");
  const MARGIN = 40; // pixels of the canvas
  const REACH = 50; // how near to a cell a click must be
  const MOST_NAMED = 60; // more names would hide the cells

  const packed = unpack(data.map.places, Uint16Array);
  const cells = [...Array(packed.length / 2).keys()];
  const xs = cells.map((cell) => MARGIN + (packed[2 * cell] / 65535) * (canvas.width - 2 * MARGIN));
  const ys = cells.map(
    (cell) => MARGIN + (1 - packed[2 * cell + 1] / 65535) * (canvas.height - 2 * MARGIN),
  );
  const colourings = data.map.colourings.map((own) => ({
    ...own,
    codes: unpack(own.codes, Uint16Array),
  }));
  const radius = Math.min(Math.max(230 / Math.sqrt(cells.length), 1.3), 8);
  let picked = null; // a colouring and one of its labels

  const current = () => colourings[choice.selectedIndex];
  /** The labels that are written on the map: the clusters if they are the colours, else the types. */
  const written = () => colourings[choice.selectedIndex && data.map.first];
  const isPicked = (cell) => !picked || picked.colouring.codes[cell] === picked.label;

  /** A cell amid the others. Their mean can lie between two islands. */
  function centreOf(own) {
    const some = own.slice(0, 150);
    const spreads = some.map((cell) =>
      some.reduce((sum, other) => sum + Math.hypot(xs[cell] - xs[other], ys[cell] - ys[other]) ** 0.5, 0),
    );
    return some[spreads.indexOf(Math.min(...spreads))];
  }

  function drawCells(context, own, colourOf, size) {
    for (const cell of own) {
      context.fillStyle = colourOf(cell);
      context.beginPath();
      context.arc(xs[cell], ys[cell], size, 0, 2 * Math.PI);
      context.fill();
    }
  }

  /** Write each name on its cells, or as near above it as there is room. */
  function drawNames(context) {
    const members = written().names.map(() => []);
    for (const cell of cells.filter(isPicked)) members[written().codes[cell]].push(cell);
    Object.assign(context, { font: "bold 26px sans-serif", textAlign: "center", lineWidth: 6 });
    Object.assign(context, { fillStyle: "#1d2329", strokeStyle: "white", lineJoin: "round" });
    const taken = [];
    members.forEach((own, cluster) => {
      if (!own.length) return;
      const name = written().names[cluster].slice(0, 32);
      const half = context.measureText(name).width / 2;
      const centre = centreOf(own);
      const x = Math.min(Math.max(xs[centre], half), canvas.width - half);
      let y = ys[centre] - (own.length < cells.length / 100 ? 14 : -8); // above what it would hide
      const overlaps = (other) => Math.abs(other.x - x) < other.half + half && Math.abs(other.y - y) < 26;
      while (taken.some(overlaps)) y -= 8;
      taken.push({ x, y, half });
      context.strokeText(name, x, y);
      context.fillText(name, x, y);
    });
  }

  function draw() {
    const context = canvas.getContext("2d");
    const { codes, colours } = current();
    const shown = cells.filter(isPicked);
    const size = picked && shown.length < 300 ? Math.max(radius, 4) : radius;
    context.clearRect(0, 0, canvas.width, canvas.height);
    if (picked) drawCells(context, cells, () => "#e3e6e9", radius);
    drawCells(context, shown, (cell) => colours[codes[cell]] ?? "#9a9a9a", size);
    if (written().names.length <= MOST_NAMED) drawNames(context);
    [...legend.children].forEach((button, label) =>
      button.setAttribute("aria-pressed", picked?.colouring === current() && picked.label === label),
    );
  }

  /** Show one label's cells, or all again if it is shown already. */
  function pick(colouring, label) {
    const isAgain = picked?.colouring === colouring && picked.label === label;
    picked = colouring && !isAgain ? { colouring, label } : null;
    const status = document.getElementById("picked");
    const brief = picked?.colouring === colourings[0] && document.querySelector(`#cluster-${label} .brief`);
    if (brief) status.replaceChildren(linkTo(label), `: ${brief.textContent}`);
    else status.textContent = picked ? colouring.names[label] : "";
    document.getElementById("clear-pick").hidden = !picked;
    draw();
  }

  function recolour() {
    const colouring = current();
    const buttons = colouring.names.map((name, label) => {
      const button = element("button", name, { onclick: () => pick(colouring, label) });
      const dot = element("span", "", { className: "dot" });
      dot.style.background = colouring.colours[label];
      button.prepend(dot);
      return button;
    });
    legend.replaceChildren(...buttons);
    draw();
  }

  /** Download the map as it is shown, with its legend at the right. */
  function save() {
    const { names, colours } = current();
    const LINE = 36;
    const nRows = Math.floor((canvas.height - 2 * MARGIN) / LINE);
    const sheet = document.createElement("canvas");
    const context = sheet.getContext("2d");
    const font = (context.font = "26px sans-serif");
    const column = LINE + MARGIN + Math.max(...names.map((name) => context.measureText(name).width));
    Object.assign(sheet, { width: canvas.width + column * Math.ceil(names.length / nRows), height: canvas.height });
    Object.assign(context, { font, fillStyle: "white" });
    context.fillRect(0, 0, sheet.width, sheet.height);
    context.drawImage(canvas, 0, 0);
    names.forEach((name, label) => {
      const x = canvas.width + column * Math.floor(label / nRows);
      const y = MARGIN + LINE * (label % nRows);
      context.fillStyle = colours[label];
      context.fillRect(x, y, 24, 24);
      context.fillStyle = "#1d2329";
      context.fillText(name, x + LINE, y + 22);
    });
    element("a", "", { download: "map.png", href: sheet.toDataURL() }).click();
  }

  canvas.addEventListener("click", (event) => {
    const scale = canvas.width / canvas.clientWidth;
    const distance = (cell) => Math.hypot(xs[cell] - scale * event.offsetX, ys[cell] - scale * event.offsetY);
    const nearest = cells.reduce((best, cell) => (distance(cell) < distance(best) ? cell : best));
    pick(distance(nearest) < REACH ? written() : null, written().codes[nearest]);
  });
  document.getElementById("clear-pick").addEventListener("click", () => pick(null));
  document.getElementById("save-map").addEventListener("click", save);
  choice.addEventListener("change", recolour);
  recolour();
}
