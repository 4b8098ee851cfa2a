FROM node:22-bookworm-slim AS build
WORKDIR /app
COPY . .
RUN npm ci --no-audit --no-fund && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:22-bookworm-slim
WORKDIR /app
COPY --from=build /app/package.json package.json
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
RUN install -d -o 1000 -g 1000 -m 700 /data && ln -s /app/dist/cli/main.js /usr/local/bin/holdfast
USER 1000:1000
ENV HOLDFAST_DIR=/data
ENV HOLDFAST_LISTEN=/ip4/0.0.0.0/tcp/4001
ENV HOLDFAST_API_PORT=31415
VOLUME /data
EXPOSE 4001/tcp
HEALTHCHECK --start-period=5m CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.HOLDFAST_API_PORT}/status`).then(({ ok }) => process.exit(ok ? 0 : 1))"]
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
CMD ["start"]
