// What a GPU instance does at its first boot, before the ECS agent starts.

export const HOST_MODEL_CACHE = '/mnt/models'
/** The user of gpu-task/Dockerfile. */
export const WORKER_UID = 10_001
export const CONTAINER_NAME = 'worker'

const MOUNT_NVME = `disk=$(lsblk -dpno NAME,MODEL | awk '/Instance Storage/ { print $1; exit }')
mkdir -p ${HOST_MODEL_CACHE}
if [ -n "$disk" ] && mkfs.xfs -f -K "$disk"; then
  echo "UUID=$(blkid -s UUID -o value "$disk") ${HOST_MODEL_CACHE} xfs noatime,nofail 0 0" >> /etc/fstab
  mount ${HOST_MODEL_CACHE}
fi
chown ${WORKER_UID} ${HOST_MODEL_CACHE}`

/** Draining keeps new tasks away, but AWS does not promise that it stops a protected one within the two minutes. */
const STOP_ON_SPOT_NOTICE = `cat > /usr/local/bin/spot-watch <<'END'
#!/bin/bash
metadata=http://169.254.169.254/latest
while sleep 5; do
  token=$(curl -sf -m 2 -X PUT -H 'X-aws-ec2-metadata-token-ttl-seconds: 60' "$metadata/api/token")
  curl -sf -m 2 -o /dev/null -H "X-aws-ec2-metadata-token: $token" "$metadata/meta-data/spot/instance-action" || continue
  docker ps -q --filter label=com.amazonaws.ecs.container-name=${CONTAINER_NAME} | xargs -r docker stop -t 30
done
END
chmod +x /usr/local/bin/spot-watch
systemd-run --no-block --unit spot-watch /usr/local/bin/spot-watch`

const agentSetting = (setting: string): string => `echo ${setting} >> /etc/ecs/ecs.config`

export function bootScript(spot: boolean): string[] {
  return [
    MOUNT_NVME,
    agentSetting('ECS_ENABLE_GPU_SUPPORT=true'),
    // Tags are digests of the image's source, so one that is cached is the right one.
    agentSetting('ECS_IMAGE_PULL_BEHAVIOR=prefer-cached'),
    // The CDK's spotInstanceDraining does nothing with a launch template.
    ...(spot ? [agentSetting('ECS_ENABLE_SPOT_INSTANCE_DRAINING=true'), STOP_ON_SPOT_NOTICE] : []),
  ]
}
