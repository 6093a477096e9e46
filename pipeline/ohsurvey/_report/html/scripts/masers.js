// The list of masers.

async function drawMasers(isCurrent) {
  const masers = await loadData("masers");
  if (!isCurrent()) return;
  const zoomed = (i) => ({ v: asText([masers.v_min[i] - 5, masers.v_max[i] + 5]), masked: 1 });
  const name = (i) => sightlines.name[masers.row[i]];
  const columns = [
    {
      id: "name",
      title: "Sightline",
      text: true,
      value: name,
      show: (i) => fitLink(masers.row[i], zoomed(i)),
    },
    numberColumn("line", "Line (MHz)", masers.line, 0),
    {
      ...numberColumn("velocity", "v (km/s)", masers.velocity),
      show: (i) => masers.texts[i].velocity,
    },
    numberColumn("v_min", "From (km/s)", masers.v_min, 1),
    numberColumn("v_max", "To (km/s)", masers.v_max, 1),
    { ...numberColumn("peak", "Peak", masers.peak), show: (i) => masers.texts[i].peak },
    {
      ...numberColumn("integrated", "Integrated", masers.integrated),
      show: (i) => masers.texts[i].integrated,
    },
    numberColumn("snr", "S/N", masers.snr, 1),
  ];
  const sort = here.by ?? "-snr";
  const rows = sorted(upTo(masers.row.length), columns, sort);
  const link = (i) => fitAddress(masers.row[i], zoomed(i));
  drawTable(byId("masers"), { rows, columns, sort, order: "by", noun: "maser peak", link });
}
