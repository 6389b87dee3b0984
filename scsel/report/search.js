// Looking up one gene in every type. It changes no other table.
if (document.getElementById("find-gene")) {
  const input = document.getElementById("find-gene");
  const { names, symbols, types, tested, nearest, conditions } = data.genes;
  const NONE = -32768;
  const MOST_SIMILAR = 30;
  const shown = (gene) => symbols[gene] || names[gene];
  const genesWhere = (test) => [...names.keys()].filter((gene) => test(shown(gene)) || test(names[gene]));
  const tables = {};
  let unpacked = null;

  async function inflate([name, text]) {
    const stream = new Blob([unpack(text, Uint8Array)]).stream().pipeThrough(new DecompressionStream("deflate"));
    tables[name] = new Int16Array(await new Response(stream).arrayBuffer());
  }

  /** A table's entry, or null if it has none. */
  function entry(table, gene, group, width = types.length) {
    const value = tables[table]?.[gene * width + group] ?? NONE;
    return value === NONE ? null : value;
  }

  function markerText(gene, type) {
    const rank = entry("rank", gene, type);
    if (rank) return `yes, number ${rank}`;
    return tested[type] && entry("share", gene, type) !== null ? "no" : "not tested";
  }

  function responseText(gene, type, condition) {
    const fold = entry(`fold${condition}`, gene, type);
    if (fold === null) return "not tested: too few counts or donors";
    const pval = 10 ** (entry(`pval${condition}`, gene, type) / 100);
    const p = pval < 1e-300 ? "<1e-300" : pval < 1e-4 ? pval.toExponential(0) : pval.toPrecision(2);
    const words = ["no change shown", fold > 0 ? "up" : "down", "ambient RNA"];
    return `${words[entry(`kind${condition}`, gene, type)]}: log2 FC ${(fold / 100).toFixed(1)}, adj. p ${p}`;
  }

  function rowOf(gene, type) {
    const row = element("tr", "");
    row.append(element("td", types[type]));
    if (tables.rank) {
      const mean = entry("mean", gene, type);
      const numbers = [entry("share", gene, type) ?? "", mean === null ? "" : (mean / 100).toFixed(2)];
      row.append(...numbers.map((text) => element("td", text, { className: "number" })));
      row.append(element("td", markerText(gene, type)));
    }
    row.append(...conditions.map((_, condition) => element("td", responseText(gene, type, condition))));
    return row;
  }

  function describe(gene) {
    const where = (test) => types.filter((_, type) => test(type)).join(", ");
    const marked = where((type) => entry("rank", gene, type));
    const sentences = [`${shown(gene)} was measured${tables.rank ? `, and is ${marked ? `a marker of ${marked}` : "no marker against all other cells"}` : ""}.`];
    const pairs = clusterNames.flatMap((name, cluster) =>
      entry("nearest", gene, cluster, clusterNames.length) ? [`${name} against ${nearest[cluster]}`] : [],
    );
    if (pairs.length) sentences.push(`Between neighbours it marks ${pairs.join(", ")}.`);
    conditions.forEach((title, condition) => {
      const moves = (sign) => (type) =>
        entry(`kind${condition}`, gene, type) === 1 && sign * entry(`fold${condition}`, gene, type) >= 0;
      const [up, down] = [where(moves(1)), where(moves(-1))];
      const clauses = [up && `rises in ${up}`, down && `falls in ${down}`].filter(Boolean);
      sentences.push(`In ${title} it ${clauses.join(", and ") || "is not shown to change"}.`);
    });
    return sentences.join(" ");
  }

  async function search() {
    await (unpacked ??= Promise.all(Object.entries(data.genes.tables).map(inflate)));
    const query = input.value.trim();
    const lower = query.toLowerCase();
    const [gene] = [...genesWhere((name) => name === query), ...genesWhere((name) => name.toLowerCase() === lower)];
    const isKnown = gene !== undefined;
    document.querySelector("#hits tbody").replaceChildren(...(isKnown ? types.map((_, type) => rowOf(gene, type)) : []));
    document.getElementById("hits").hidden = !isKnown;
    document.getElementById("found").textContent = isKnown
      ? describe(gene)
      : query && `These data have no gene with the name ${query}.`;

    // Genes that share a symbol are reached by their identifiers.
    const similar = genesWhere((name) => query && name.toLowerCase().includes(lower))
      .filter((other) => other !== gene)
      .map((other) => (isKnown && shown(other) === shown(gene) ? names[other] : shown(other)));
    const isPrefix = (name) => name.toLowerCase().startsWith(lower);
    similar.sort((a, b) => isPrefix(b) - isPrefix(a) || collator.compare(a, b));
    const choose = (name) => () => {
      input.value = name;
      search();
    };
    const buttons = similar.slice(0, MOST_SIMILAR).map((name) => element("button", name, { onclick: choose(name) }));
    document.getElementById("similar").replaceChildren(buttons.length ? "Similar names: " : "", ...buttons);
  }

  input.addEventListener("input", search);
}
