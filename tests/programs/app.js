// A server that logs with pino's defaults, until it is told to stop.
const log = require("pino")({ level: "debug" });

const keepAlive = setInterval(() => {}, 1000);
process.on("SIGTERM", () => {
  log.info("goodbye");
  clearInterval(keepAlive);
});

log.debug("configured");
for (let order = 0; order < 100; order++) {
  log.info({ order, paid: true }, "order placed");
}
log.warn("stock is low");
log.error(new Error("card declined"), "payment failed");
