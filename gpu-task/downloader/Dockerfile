# The download task, without CUDA. Build it from the repository's root: docker build -f gpu-task/downloader/Dockerfile .

FROM node:24-bookworm-slim
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --omit=dev --ignore-scripts --no-audit --no-fund \
  && rm -rf node_modules/onnxruntime-node node_modules/aws-cdk-lib /root/.npm
COPY lib lib
COPY gpu-task gpu-task
RUN chmod -R a+rX package.json lib gpu-task && install -d -o node /models

USER node
ENV NODE_ENV=production \
  FORGE_MODEL_FOLDER=/models
ENTRYPOINT ["node", "gpu-task/downloader-main.ts"]
