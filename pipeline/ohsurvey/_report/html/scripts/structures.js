async function loadStructures() {}
const structureLinks = () => [];
async function drawStructures() {}
