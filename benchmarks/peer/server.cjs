// The peer behind Node's own HTTP server. Arguments: port, database URL, Stripe's URL, webhook secret.
const http = require("node:http");
const Stripe = require("stripe");
const { StripeSync, runMigrations } = require("@supabase/stripe-sync-engine");

const [port, databaseUrl, stripeUrl, stripeWebhookSecret] = process.argv.slice(2);
const stripeSecretKey = "sk_test_unused";

async function main() {
  await runMigrations({ databaseUrl, schema: "stripe", logger: console });
  const sync = new StripeSync({
    poolConfig: { connectionString: databaseUrl },
    stripeSecretKey,
    stripeWebhookSecret,
    backfillRelatedEntities: false,
  });
  // It has no setting for Stripe's address, and no call may leave this machine.
  const stripe = new URL(stripeUrl);
  sync.stripe = new Stripe(stripeSecretKey, { host: stripe.hostname, port: stripe.port, protocol: "http" });

  const server = http.createServer((request, response) => {
    const chunks = [];
    request.on("data", (chunk) => chunks.push(chunk));
    request.on("end", async () => {
      try {
        await sync.processWebhook(Buffer.concat(chunks), request.headers["stripe-signature"]);
      } catch (error) {
        console.error(error.message);
        response.statusCode = 400;
      }
      response.end("{}");
    });
  });
  server.listen(Number(port), "127.0.0.1");
}

main();
